<?xml version="1.0" encoding="UTF-8"?>
<scenario name="register">
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:[field0]@[domain]>;tag=[pid]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 1 REGISTER
Max-Forwards: 70
Contact: <sip:[local_ip]:[local_port];transport=[transport]>;expires=600
Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:[field0]@[domain]>;tag=[pid]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 2 REGISTER
Max-Forwards: 70
Contact: <sip:[local_ip]:[local_port];transport=[transport]>;expires=600
[field1]
Content-Length: 0

  ]]></send>
  <recv response="200">
    <action>
      <ereg regexp="tel:\+1555" search_in="hdr" header="P-Associated-URI:" check_it="true" assign_to="seen"/>
      <ereg regexp="sip:orig@" search_in="hdr" header="Service-Route:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <Reference variables="seen"/>
</scenario>
